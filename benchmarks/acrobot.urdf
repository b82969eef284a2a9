<?xml version="1.0"?>
<!-- A double pendulum with the parameters of DFKI's design C.1, without friction. Both joints at 0 is hanging.
     Drive the elbow for an acrobot and the shoulder for a pendubot.
     URDF wants each inertia about the centre of mass: I - m r^2, where I is about the joint. -->
<robot name="acrobot">
  <link name="base"/>
  <joint name="shoulder" type="continuous">
    <parent link="base"/>
    <child link="upper_arm"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="upper_arm">
    <inertial>
      <origin xyz="0 0 -0.2"/>
      <mass value="0.5234602"/>
      <inertia ixx="0.010948792" iyy="0.010948792" izz="0.0001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="elbow" type="continuous">
    <parent link="upper_arm"/>
    <child link="forearm"/>
    <origin xyz="0 0 -0.2"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="forearm">
    <inertial>
      <origin xyz="0 0 -0.2556931"/>
      <mass value="0.6255677"/>
      <inertia ixx="0.009970883496364" iyy="0.009970883496364" izz="0.0001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
</robot>
