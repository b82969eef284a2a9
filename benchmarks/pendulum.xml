<!-- A rod with a bob, upright at angle 0. The motor is too weak to lift it from the horizontal. -->
<mujoco model="pendulum">
  <option timestep="0.005" integrator="RK4"/>
  <worldbody>
    <body pos="0 0 1">
      <joint name="theta" type="hinge" axis="0 1 0" damping="0.05"/>
      <geom type="capsule" fromto="0 0 0 0 0 0.5" size="0.01" mass="0.2"/>
      <geom type="sphere" pos="0 0 0.5" size="0.04" mass="0.5"/>
    </body>
  </worldbody>
  <actuator>
    <motor name="torque" joint="theta" ctrlrange="-2 2"/>
  </actuator>
</mujoco>
